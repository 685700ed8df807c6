import type { Offer } from './offer';

const NTLM_SIGNATURE = 'NTLMSSP\0';

/** The offer for a token that the system made. The system may have chosen NTLM, whose first message only opens. */
export function systemOffer(scheme: string, token: string, continues: boolean): Offer {
  const bytes = Buffer.from(token, 'base64');
  const mayGoOn = scheme === 'Negotiate' && !bytes.includes(NTLM_SIGNATURE);
  return { header: `${scheme} ${token}`, opens: bytes.includes(`${NTLM_SIGNATURE}\x01`), continues, mayGoOn };
}
