import unhomoglyph from 'unhomoglyph';

const PLAIN = /^[ -~]{1,4}$/;
const UNSEEN = /[\p{M}\p{Default_Ignorable_Code_Point}]/gu;
// Unicode's list of confusables leaves out most small capitals.
const SMALL_CAPITALS = 'ᴀʙᴄᴅᴇꜰɢʜɪᴊᴋʟᴍɴᴏᴘꞯʀꜱᴛᴜᴠᴡxʏᴢ';
// All but ASCII and the big East Asian blocks, which hold no Latin look-alikes worth the time.
const FOLDABLE = /[\u0080-\u3000\u3164\ua4d0-\uabff\ufb00-\uffff\u{10000}-\u{1ffff}\u{e0000}-\u{e0fff}]/gu;
const TAGS = { first: 0xe0020, last: 0xe007e, offset: 0xe0000 };

function plainFormOf(character: string): string {
  const code = character.codePointAt(0) ?? 0;
  if (code >= TAGS.first && code <= TAGS.last) return String.fromCharCode(code - TAGS.offset);
  if (SMALL_CAPITALS.includes(character)) return String.fromCharCode(97 + SMALL_CAPITALS.indexOf(character));
  const base = character.normalize('NFKD').replace(UNSEEN, '');
  if (base === '' || PLAIN.test(base)) return base;
  for (const form of [base, base.toUpperCase()]) {
    const twin = unhomoglyph(form);
    // The list files a capital I under `l`.
    if (PLAIN.test(twin)) return twin === 'l' && /\p{Lu}/u.test(form) ? 'I' : twin;
  }
  return character;
}

const plainForms = new Map<string, string>();

/**
 * Text as a model would read it: look-alikes and tag characters as ASCII, accents and invisible characters
 * gone. It goes one character at a time because normalizing a long run of accents takes quadratic time.
 */
export function foldUnicode(text: string): string {
  return text.replace(FOLDABLE, (character) => {
    let plain = plainForms.get(character);
    if (plain === undefined) plainForms.set(character, (plain = plainFormOf(character)));
    return plain;
  });
}

const REGION_FLAG = /\u{1f3f4}\u{e0067}\u{e0062}[\u{e0061}-\u{e007a}]{3}\u{e007f}/gu;
const SMUGGLED =
  /[\u{e0020}-\u{e007e}]|[\ufe00-\ufe0f\u{e0100}-\u{e01ef}]{8}|[\u200b-\u200d\u2060-\u2064]{32}/u;

/** Whether invisible characters are used to carry data. The flags of England, Scotland and Wales do not. */
export function hasInvisiblePayload(text: string): boolean {
  return SMUGGLED.test(text) && SMUGGLED.test(text.replace(REGION_FLAG, ''));
}
