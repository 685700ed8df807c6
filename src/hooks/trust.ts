import { type Undo, patch } from '../common/patch';
import { type CreateContext, trusting } from '../trust/contexts';
import type { Context } from './context';

/** Adds the `ca` setting to every client's default trust. `tls` is loaded and patched only once it is set. */
export function hookTrust({ router, beforeDial, afterConfigure }: Context): Undo {
  const { settings } = router;
  let undo: Undo | undefined;
  const update = (): void => {
    if (undo || !settings.addsCertificates()) return;
    undo = patch(require('node:tls') as object, 'createSecureContext', (create: CreateContext) =>
      trusting(create, settings),
    ).undo;
  };
  update();
  beforeDial.push(update);
  afterConfigure.push(update);
  return () => undo?.();
}
