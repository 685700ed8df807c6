import { isLocalShortage, messageOf } from '../common/errors';
import { warnOnce } from '../common/events';
import { lazy } from '../common/lazy';
import { parsePacUrl } from '../settings/proxy-setting';
import type { Settings } from '../settings/settings';
import { SYSTEM_SETTING, type SystemProxy, hasManualProxy } from '../settings/system/system-proxy';
import { decodeFile } from '../settings/text';

const loadDownload = lazy(() => require('./pac/download') as typeof import('./pac/download'));

const WPAD_URL = 'http://wpad/wpad.dat';
/** Milliseconds to wait for a script before the next setting is tried. Most networks have none to discover. */
const PATIENCE = { discovered: 3000, named: 10_000 };

/**
 * The URL of the PAC script that holds, if one does. As in a browser, a discovered script comes first, then the
 * named one, then the manual proxies. With none of those to turn to, a named script that is away fails requests.
 */
export async function chooseScript(system: SystemProxy, settings: Settings): Promise<string | undefined> {
  if (system.discover && (await whyAway(WPAD_URL, PATIENCE.discovered, settings)) === undefined)
    return WPAD_URL;
  if (system.pac === undefined) return undefined;
  const url = parsePacUrl(system.pac, SYSTEM_SETTING);
  const cause = hasManualProxy(system) ? await whyAway(url, PATIENCE.named, settings) : undefined;
  if (cause === undefined) return url;
  warnOnce(`The manual proxy of ${system.system} is used in place of its PAC script. ${cause}`);
  return undefined;
}

/** Why no script can be had at a URL. Undefined if one can. */
async function whyAway(url: string, limitMs: number, settings: Settings): Promise<string | undefined> {
  try {
    const { value } = await loadDownload().download(url, settings, limitMs);
    return decodeFile(value).includes('FindProxyForURL') ? undefined : 'Its URL leads to no script.';
  } catch (error) {
    if (isLocalShortage(error)) throw error;
    return messageOf(error);
  }
}
