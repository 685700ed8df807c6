import { createHash, timingSafeEqual } from 'node:crypto';
import type { RelayOptions } from '../relay/options';

/** An `authenticate` callback for these `user:password` pairs. Its time shows nothing of how near a guess was. */
export function admitOnly(...logins: string[]): RelayOptions['authenticate'] {
  const digest = (text: string): Buffer => createHash('sha256').update(text).digest();
  const expected = logins.map(digest);
  return ({ username, password }) =>
    expected.some((one) => timingSafeEqual(one, digest(`${username}:${password}`)));
}
