import { type Explanation, toExplanation } from './decision';
import type { Router } from './router';
import { targetOfUrl } from './target';

function parseTargetUrl(url: string | URL): URL {
  // Node's own error would carry the text, which may hold a password.
  if (!URL.canParse(String(url)) || new URL(url).hostname === '') {
    const message = 'The URL is invalid. Write it whole, such as https://example.com/';
    throw Object.assign(new TypeError(message), { code: 'ERR_INVALID_URL' });
  }
  return new URL(url);
}

export async function explainWith(router: Router, url: string | URL): Promise<Explanation> {
  return toExplanation(await router.decide(targetOfUrl(parseTargetUrl(url))));
}
