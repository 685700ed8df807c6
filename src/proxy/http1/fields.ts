// Header fields are kept as text: Latin-1 lines of `Name: value`, each with its CRLF. That keeps their order and
// spelling, and a request that needs no change costs no copy.

/** A field, with its name in lower case and its line as it was written. */
export interface Field {
  readonly name: string;
  readonly value: string;
  readonly line: string;
}

/** Lines that keep to RFC 9112 to the letter. */
export const REGULAR_LINES = /^(?:[\w!#$%&'*+.^`|~-]+:[^\0\r\n]*\r\n)*$/;
const TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;

/** Mends lines as RFC 9112 has a proxy do: it unfolds them, trims names, blanks CR and NUL, and drops what is no field. */
export function mendLines(lines: string): string {
  let mended = '';
  for (const line of lines.replace(/\r?\n[ \t]/g, ' ').split(/\r?\n/)) {
    const colon = line.indexOf(':');
    const name = colon === -1 ? '' : line.slice(0, colon).trimEnd();
    if (TOKEN.test(name)) mended += `${name}${line.slice(colon).replace(/[\0\r]/g, ' ')}\r\n`;
  }
  return mended;
}

export function fieldsOf(lines: string): Field[] {
  const fields: Field[] = [];
  for (let at = 0, end = lines.indexOf('\n'); end !== -1; at = end + 1, end = lines.indexOf('\n', at)) {
    const colon = lines.indexOf(':', at);
    const name = lines.slice(at, colon).toLowerCase();
    fields.push({ name, value: valueAt(lines, colon + 1, end - 1), line: lines.slice(at, end + 1) });
  }
  return fields;
}

/** The text between two offsets, without the blanks around it. `trim()` would take other bytes for blanks too. */
function valueAt(lines: string, from: number, to: number): string {
  let start = from;
  let end = to;
  while (start < end && (lines[start] === ' ' || lines[start] === '\t')) start++;
  while (end > start && (lines[end - 1] === ' ' || lines[end - 1] === '\t')) end--;
  return lines.slice(start, end);
}

/** The first value of a field. `name` is in lower case. */
export function fieldValue(lines: string, name: string): string | undefined {
  return fieldsOf(lines).find((field) => field.name === name)?.value;
}

/** The lines whose lower-case name passes the test. */
export function keepFields(lines: string, keeps: (name: string) => boolean): string {
  let kept = '';
  for (const { name, line } of fieldsOf(lines)) if (keeps(name)) kept += line;
  return kept;
}

/** The members of a comma-separated value. */
export function listOf(value: string): string[] {
  return value
    .split(',')
    .map((member) => valueAt(member, 0, member.length))
    .filter((member) => member !== '');
}

/** Whether a comma-separated value has this member. */
export function lists(value: string, member: string): boolean {
  return value === member || (value.includes(member) && listOf(value).includes(member));
}

/** The bytes of a head's text, and of what follows it. */
export function bytesOf(text: string, rest: Buffer = Buffer.alloc(0)): Buffer {
  return Buffer.concat([Buffer.from(text, 'latin1'), rest]);
}
