import { rawVariable } from '../variables';
import { readGnome } from './gnome';
import { readKde } from './kde';
import { readMacos } from './macos';
import { type SystemProxy, namesProxy, unlessAbsent } from './system-proxy';
import { readWindows } from './windows';

export function readSystemProxy(): Promise<SystemProxy> {
  if (process.platform === 'win32') return readWindows();
  // WSL sets it from the settings of Windows, with `autoProxy`.
  const pac = rawVariable('WSL_PAC_URL');
  if (pac) return Promise.resolve({ system: 'Windows', pac, bypass: [] });
  return process.platform === 'darwin' ? readMacos() : readDesktop();
}

/** Reads the settings of the desktop that runs. Under another or none, as over SSH, those that name a proxy. */
async function readDesktop(): Promise<SystemProxy> {
  const desktop =
    rawVariable('XDG_CURRENT_DESKTOP') ||
    (rawVariable('KDE_FULL_SESSION') ? 'KDE' : rawVariable('DESKTOP_SESSION')) ||
    '';
  if (/kde|plasma/i.test(desktop))
    return (await readKde()) ?? (await unlessAbsent(readGnome())) ?? { system: 'KDE', bypass: [] };
  const gnome = readGnome();
  if (/gnome|unity|cinnamon/i.test(desktop) || (await gnome.then(namesProxy, () => false))) return gnome;
  const kde = await readKde();
  return kde && namesProxy(kde) ? kde : gnome;
}
