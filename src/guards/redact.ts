import { DATA_KINDS } from './detectors.js';
import { findPersonalData, maskSpans } from './masking.js';

/** `text` with all personal data and secrets masked: `mail ann@example.com` gives `mail [EMAIL]`. */
export function redact(text: string): string {
  return maskSpans(text, findPersonalData(text, DATA_KINDS));
}

const SECRET_WORD =
  /(?:password|passwd|passphrase|passcode|secret|apikey|credential)s?_|_(?:pwd|authorization|cookies?|jwt|bearer|otp|totp|cvv2?|cvc|ssn|dsn)_|_(?:pass|pin|auth)_$/;
const SECRET_PAIR =
  /_(?:(?:api|access|private|signing|encryption|master|license|ssh|account|session)_?keys?|connection_string|database_url|card_number|security_code|pin_code|recovery_codes?|seed_phrase)_/;
const TOKEN = /token_(?:value_)?$|_(?:access|refresh|auth|api)_tokens_$/;
const CURSOR = /_(?:page|next|continuation|pagination|sync)_?token_$/;

/** Whether a field of this name holds a secret, in any naming style: `apiKey` does, `max_tokens` does not. */
export function isSecretName(key: string): boolean {
  const words = key.replace(/([a-z\d])([A-Z])/g, '$1_$2').toLowerCase();
  const name = `_${words}_`.replace(/[^a-z\d]+/g, '_').replace(/(?<=[a-z]{4})\d{1,3}_/g, '_');
  return SECRET_WORD.test(name) || SECRET_PAIR.test(name) || (TOKEN.test(name) && !CURSOR.test(name));
}
