import { BoundedMap } from '../../../common/bounded-map';
import { LockoutGuard } from './guard';

/** What the process knows of its logins at one proxy. All settings share it, as they share the account. */
export class Accounts {
  /** The proxy has taken NTLM, Digest or Negotiate, so it has no need of a password in the clear. */
  hasTakenStrongScheme = false;
  readonly #guards = new BoundedMap<string, LockoutGuard>(50);

  /** `key` tells logins apart, so that a changed password is tried at once. */
  guardFor(key: string): LockoutGuard {
    return this.#guards.get(key) ?? this.#guards.set(key, new LockoutGuard());
  }
}

const byProxy = new BoundedMap<string, Accounts>(500);

export function accountsAt(proxyAddress: string): Accounts {
  return byProxy.get(proxyAddress) ?? byProxy.set(proxyAddress, new Accounts());
}
