type Mix = (x: number, y: number, z: number) => number;

const ROUNDS: { mix: Mix; constant: number; shifts: number[]; word: (step: number) => number }[] = [
  { mix: (x, y, z) => (x & y) | (~x & z), constant: 0, shifts: [3, 7, 11, 19], word: (step) => step },
  {
    mix: (x, y, z) => (x & y) | (x & z) | (y & z),
    constant: 0x5a827999,
    shifts: [3, 5, 9, 13],
    word: (step) => (step >> 2) | ((step & 3) << 2),
  },
  {
    mix: (x, y, z) => x ^ y ^ z,
    constant: 0x6ed9eba1,
    shifts: [3, 9, 11, 15],
    // The step's four bits, reversed.
    word: (step) => ((step & 1) << 3) | ((step & 2) << 1) | ((step & 4) >> 1) | (step >> 3),
  },
];

/** MD4 (RFC 1320). NTLM needs it for the password hash, and OpenSSL 3 no longer has it. */
export function md4(message: Buffer): Buffer {
  const padded = Buffer.alloc((Math.floor((message.length + 8) / 64) + 1) * 64);
  message.copy(padded);
  padded[message.length] = 0x80;
  padded.writeBigUInt64LE(BigInt(message.length) * 8n, padded.length - 8);

  const state = Buffer.from('0123456789abcdeffedcba9876543210', 'hex');
  for (let block = 0; block < padded.length; block += 64) {
    let [a = 0, b = 0, c = 0, d = 0] = [0, 4, 8, 12].map((offset) => state.readInt32LE(offset));
    for (const { mix, constant, shifts, word } of ROUNDS) {
      for (let step = 0; step < 16; step++) {
        const sum = (a + mix(b, c, d) + padded.readInt32LE(block + word(step) * 4) + constant) | 0;
        const shift = shifts[step & 3] as number;
        [a, b, c, d] = [d, (sum << shift) | (sum >>> (32 - shift)), b, c];
      }
    }
    [a, b, c, d].forEach((value, index) =>
      state.writeInt32LE((state.readInt32LE(index * 4) + value) | 0, index * 4),
    );
  }
  return state;
}
