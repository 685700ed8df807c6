import { createHash, timingSafeEqual } from 'node:crypto';
import type { RelayOptions } from '../relay/options';

/** An `authenticate` callback for one `user:password`. Its time shows nothing of how near a guess was. */
export function admitOnly(login: string): RelayOptions['authenticate'] {
  const digest = (text: string): Buffer => createHash('sha256').update(text).digest();
  const expected = digest(login);
  return ({ username, password }) => timingSafeEqual(expected, digest(`${username}:${password}`));
}
