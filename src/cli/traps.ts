import satisfies from 'semver/functions/satisfies';
import type { Router } from '../routing/router';
import { type Target, isSecure } from '../routing/target';
import {
  NO_PROXY_VARIABLES,
  PROXY_VARIABLES,
  firstVariable,
  STANDARD_VARIABLES,
  variable,
} from '../settings/variables';

/** The releases on which axios can be told to leave the variables to us. */
const AXIOS_STEPS_ASIDE = '^22.21.0 || >=24.5.0';

/** Settings that are valid but probably not what was meant. No value is quoted: it may hold a password. */
export function findTraps(router: Router, target: Target): string[] {
  const traps: string[] = [];
  const { settings } = router;
  const forHttp = settings.proxyFor('http');
  if (isSecure(target.scheme) && forHttp && !settings.proxyFor(target.scheme)) {
    traps.push(
      `Only ${forHttp.name} is set, and it does not cover ${target.scheme} URLs. Set HTTPS_PROXY too.`,
    );
  }
  for (const name of [...PROXY_VARIABLES, ...NO_PROXY_VARIABLES].filter(
    (each) => each === each.toLowerCase(),
  )) {
    const [lower, upper] = [variable(name), variable(name.toUpperCase())];
    if (lower && upper && lower.value !== upper.value) {
      traps.push(
        `${lower.name} and ${upper.name} disagree. ${lower.name} wins here, but not in every tool; make them equal.`,
      );
    }
  }
  if (process.env.HTTP_PROXY && process.env.REQUEST_METHOD) {
    traps.push('HTTP_PROXY is ignored because REQUEST_METHOD is set, as under CGI. Use http_proxy.');
  }
  const rules = router.bypassRules();
  for (const entry of rules?.list.unreadable ?? []) {
    traps.push(
      `${rules?.name} entry "${entry}" cannot be read and is skipped. Write a host, an address or a range.`,
    );
  }
  const standard = target.scheme === 'http' ? firstVariable(STANDARD_VARIABLES.http) : undefined;
  if (
    standard &&
    /^(socks|pac\+)/i.test(standard.value) &&
    !satisfies(process.versions.node, AXIOS_STEPS_ASIDE)
  ) {
    traps.push(
      `On this Node, axios fails on the value of ${standard.name}. If you use axios, move it to PROXYWIDE_PROXY.`,
    );
  }
  return traps;
}
