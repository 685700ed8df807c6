const LABEL = '(?:(?:TRUSTED |X509 )?CERTIFICATE|PKCS ?#?7(?: SIGNED DATA)?|CMS)';
const BLOCK = new RegExp(`-----BEGIN ${LABEL}-----([^-]*)`, 'g');
/** The end of a block, with as much of the block as is on the same line. */
const BLOCK_END = /^.*-----END [^-]*-----/;
const BLOCK_COMMENT = /^[ \t]*(?:\/\*[^]*?\*\/|<!--[^]*?-->|<#[^]*?#>)/gm;
/** What may stand before a block on its line: indentation, a key as in `.npmrc` or JSON, an opening quote. */
const LEAD_IN = /^\s*(?:(?:export )?[{"\s]*[\w.[\]]+"?\s*[=:])?[\s,[]*(?:["'`][\s,]*["'`]|["'`])?$/;

export interface PemText {
  /** The bytes of each block that is in force. */
  readonly blocks: Buffer[];
  readonly hasCommentedOut: boolean;
}

/**
 * Finds the blocks that hold certificates. Line ends, indentation and a `\n` typed as two characters do not
 * matter. Comment marks are too many to list, so a block counts only if we know what stands before it.
 */
export function readPem(text: string): PemText {
  if (/^\s*MI[\sA-Za-z0-9+/=]+$/.test(text)) return { blocks: [decode(text)], hasCommentedOut: false };
  const live = text.replace(/\r/g, '\n').replace(BLOCK_COMMENT, '');
  const blocks = [...live.matchAll(BLOCK)]
    .filter(({ index, 1: body = '' }) => !/[#;]/.test(body) && startsLine(live, index))
    .map(([, body = '']) => decode(body));
  return { blocks, hasCommentedOut: blocks.length < (text.match(BLOCK)?.length ?? 0) };
}

/** Whether nothing but a lead-in, and other blocks, stand before `index` on its line. */
function startsLine(text: string, index: number): boolean {
  const before = text.slice(text.lastIndexOf('\n', index) + 1, index);
  const first = before.indexOf('-----BEGIN');
  const sinceLast = before.replace(BLOCK_END, '');
  const isLeadIn = (part: string): boolean =>
    LEAD_IN.test(
      part
        .split(/\\[rn]/)
        .at(-1)
        ?.trimStart() ?? '',
    );
  return (
    !/^\s*(#|;|\/\/ )/.test(before) && isLeadIn(sinceLast) && (first < 0 || isLeadIn(before.slice(0, first)))
  );
}

function decode(base64: string): Buffer {
  return Buffer.from(base64.replace(/\\[rn]|\s/g, ''), 'base64');
}

/** The certificate blocks that OpenSSL takes from a file: those whose first line is nothing but the label. */
export function strictPemBlocks(text: string): string[] {
  return (
    text.match(/(?<=^\uFEFF?)-----BEGIN CERTIFICATE-----[\sA-Za-z0-9+/=]+-----END CERTIFICATE-----/gm) ?? []
  );
}

export function toPem(label: string, bytes: Buffer): string {
  const lines = bytes.toString('base64').replace(/.{1,64}/g, '$&\n');
  return `-----BEGIN ${label}-----\n${lines}-----END ${label}-----\n`;
}
