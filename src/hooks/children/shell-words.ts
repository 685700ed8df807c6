/** One word of a POSIX shell line. */
export interface Word {
  /** The word without its quotes. An expansion stays as it was written. */
  readonly text: string;
  /** The shell expands nothing in it, so the program gets `text`. */
  readonly isLiteral: boolean;
  readonly start: number;
  readonly end: number;
}

/** The simple commands of a line, those in substitutions too. Undefined if it has syntax that we do not read. */
export function readCommands(line: string): Word[][] | undefined {
  const reader = new Reader(line);
  try {
    reader.commandsUntil(undefined);
    return reader.commands;
  } catch {
    return undefined;
  }
}

class Reader {
  readonly commands: Word[][] = [];
  readonly #line: string;
  #at = 0;
  /** The delimiters of the here-documents that start on the next line. */
  readonly #documents: string[] = [];

  constructor(line: string) {
    this.#line = line;
  }

  /** Reads to the character that closes a substitution, or to the end. */
  commandsUntil(closer: ')' | '`' | undefined): void {
    let words: Word[] = [];
    let depth = 0;
    for (;;) {
      this.#take(/(?:[ \t]|\\\n)*(?:#.*)?/y);
      const isClosed = this.#peek() === closer && (closer !== ')' || depth === 0);
      const separator = isClosed ? this.#take(/.?/y) : this.#take(/&(?!>)|[;|()\n]/y);
      if (separator === undefined) {
        if (!this.#redirection(closer)) words.push(this.#word(closer));
        continue;
      }
      if (words.length > 0) this.commands.push(words);
      if (isClosed) return;
      words = [];
      if (separator === '(') depth++;
      else if (separator === ')') depth--;
      else if (separator === '\n') this.#skipDocuments();
    }
  }

  #peek(): string | undefined {
    return this.#line.at(this.#at);
  }

  #take(pattern: RegExp): string | undefined {
    pattern.lastIndex = this.#at;
    const text = pattern.exec(this.#line)?.[0];
    this.#at += text?.length ?? 0;
    return text;
  }

  #expect(pattern: RegExp): string {
    const text = this.#take(pattern);
    if (text === undefined) throw new SyntaxError('Not a shell line that we can read');
    return text;
  }

  #redirection(closer: string | undefined): boolean {
    const operator = this.#take(/(?:\d*(?:<<<|<<-?|[<>]&|>[>|]?|<>?)|&>>?)[ \t]*/y);
    if (operator === undefined) return false;
    if (this.#peek() === '(') return true;
    const { text } = this.#word(closer);
    if (/^\d*<<(?!<)/.test(operator)) this.#documents.push(text);
    return true;
  }

  #skipDocuments(): void {
    for (const delimiter of this.#documents.splice(0)) {
      while (this.#peek() !== undefined && this.#expect(/[^\n]*\n?/y).replace(/^\t+|\n$/g, '') !== delimiter);
    }
  }

  #word(closer: string | undefined): Word {
    const start = this.#at;
    let text = '';
    let isLiteral = true;
    let isQuoted = false;
    for (let next = this.#peek(); isQuoted || !endsWord(next, closer); next = this.#peek()) {
      if (next === '"') {
        this.#at++;
        isQuoted = !isQuoted;
      } else if (next === "'" && !isQuoted) {
        text += this.#expect(/'[^']*'/y).slice(1, -1);
      } else if (next === '\\') {
        const escaped = this.#expect(/\\./sy).charAt(1);
        if (escaped !== '\n') text += isQuoted && !'"$`\\'.includes(escaped) ? `\\${escaped}` : escaped;
      } else if (next === '$' || next === '`') {
        isLiteral = false;
        text += this.#expansion(isQuoted);
      } else {
        if (!isQuoted && next === '~') isLiteral = false;
        text += this.#expect(/./sy);
      }
    }
    // An array of bash holds words, not commands.
    if (text.endsWith('=') && this.#peek() === '(') this.#expect(/\((?:[^()'"]|'[^']*'|"[^"]*")*\)/y);
    if (this.#at === start) throw new SyntaxError('A word is missing');
    return { text, isLiteral, start, end: this.#at };
  }

  #expansion(isQuoted: boolean): string {
    const start = this.#at;
    if (this.#take(/`/y)) this.commandsUntil('`');
    else if (this.#take(/\$\(/y)) this.commandsUntil(')');
    else if (isQuoted || !this.#take(/\$'(?:[^'\\]|\\.)*'/sy))
      this.#expect(/\$(?:\{(?:[^{}]|\{[^{}]*\})*\}|(?!\{))/y);
    return this.#line.slice(start, this.#at);
  }
}

function endsWord(character: string | undefined, closer: string | undefined): boolean {
  return character === undefined || character === closer || ' \t\n;&|()<>'.includes(character);
}
