import type { Offer } from './offer';

const NTLM_NEGOTIATE = Buffer.from('NTLMSSP\0\x01\0\0\0', 'latin1');

/** The offer for a token that the system made. The system may have chosen NTLM, whose first message only opens. */
export function systemOffer(scheme: string, token: string, continues: boolean): Offer {
  const opens = Buffer.from(token, 'base64').includes(NTLM_NEGOTIATE);
  return { header: `${scheme} ${token}`, opens, continues };
}
