import { findPersonalData } from '../../guards/masking.js';
import { excerpt } from '../../policy/values/suggest.js';

export interface Variable {
  name: string;
  /** Where its value is in the client's configuration. Never the value. */
  from: string;
}

const SECRET_NAME =
  /key|token|secret|pass|pwd|credential|auth|bearer|cookie|session|private|signature|dsn|(?<![a-z])(pat|pin|pw|otp)(?![a-z])/i;
const REFERENCE = /\$\{(?:(env|input):)?([\w.-]+)(:-[^}]*)?\}/g;
const SETTING =
  /^(true|false|yes|no|on|off|\d{1,5}|debug|info|warn|warning|error|trace|production|development|stdio|read[-_]?only|application\/json)?$/i;
/** A locale or a cloud region. */
const PLACE =
  /^([a-z]{2}[_-][A-Z]{2}|C)(\.(UTF-8|utf8))?$|^[a-z]{2}(-gov)?-(north|south|east|west|central)+-\d$/;
const PATH = /^(\.{0,2}|~|[a-z]:)([/\\][\p{L}\p{N}\p{M} _.@()'+/\\-]*)$|^\.{1,2}$/iu;
const WORD = /^@?[a-z]+([/._-][a-z]+)*(:latest|@latest|@[\d.^~]+)?$/;
const PACKAGE = /^@?[\w./-]+([@:]|==)?[\w.^~-]*$/;
const FLAG = /^--?[a-z][\w-]*$/i;
/** The flags whose value is commonly a password, although their names do not say so. */
const SHORT_SECRET_FLAG = /^-[pPkta]$/;

/** Generated keys mix letters with digits in a long run, or are very long. */
function looksGenerated(text: string): boolean {
  const runs = text.match(/[A-Za-z0-9]{12,}/g) ?? [];
  return (
    runs.some((run) => /\d/.test(run) || run.length >= 24) ||
    /[\da-f]{8}-[\da-f]{4}-/i.test(text) ||
    findPersonalData(text, ['key', 'password']).length > 0
  );
}

function isTimeZone(text: string): boolean {
  try {
    return /^[A-Z]/.test(text) && Boolean(new Intl.DateTimeFormat('en', { timeZone: text }));
  } catch {
    return false;
  }
}

function isSetting(text: string): boolean {
  return SETTING.test(text) || PLACE.test(text) || isTimeZone(text);
}

function isPlainUrl(text: string): boolean {
  if (!/^https?:\/\//i.test(text) || !URL.canParse(text)) return false;
  const { username, password, search, hash, pathname, hostname } = new URL(text);
  const plainPath = pathname.split('/').every((step) => /^([a-z_.-]{0,20}|v\d+)$/.test(step));
  return !username && !password && !search && !hash && plainPath && !looksGenerated(hostname);
}

/**
 * Turns what might be a secret into `${NAME}`. No pattern finds every secret, so this works the other way
 * round: a value is copied only if it has the shape of something harmless, such as a path or a flag.
 */
export class Variables {
  readonly warnings: string[] = [];
  readonly #named = new Map<string, string>();

  /** `workspace` stands for an editor's `${workspaceFolder}`. */
  constructor(private readonly workspace: string) {}

  get all(): Variable[] {
    return [...this.#named].map(([name, from]) => ({ name, from }));
  }

  /** A value of `env` or `headers`. */
  setting(server: string, kind: 'env' | 'headers', key: string, value: string): string {
    const from = `${server}.${kind}.${key}`;
    const scheme = /^(Bearer|Basic|Token) +/i.exec(value)?.[0] ?? '';
    const isHarmless = (text: string): boolean =>
      text === '' || (!SECRET_NAME.test(key) && (isSetting(text) || isPlainUrl(text) || this.#isPath(text)));
    const name = kind === 'env' ? key : `${server}_${key}`;
    return (
      scheme +
      this.#keepIf(
        isHarmless,
        value.slice(scheme.length),
        name,
        scheme ? `${from}, after "${scheme.trim()}"` : from,
      )
    );
  }

  url(server: string, value: string): string {
    return this.#keepIf(isPlainUrl, value, `${server}_URL`, `${server}.url`);
  }

  /** A command or a folder. */
  path(server: string, key: string, value: string): string {
    const isHarmless = (text: string): boolean =>
      this.#isPath(text) || (PACKAGE.test(text) && !looksGenerated(text));
    return this.#keepIf(isHarmless, value, `${server}_${key}`, `${server}.${key}`);
  }

  args(server: string, args: string[]): string[] {
    const program = args.findIndex((arg) => !arg.startsWith('-'));
    return args.map((arg, index) => {
      const from = `${server}.args[${index}]`;
      const previous = args[index - 1] ?? '';
      const [, prefix = '', key = FLAG.test(previous) ? previous : ''] =
        /^((--?[\w-]+|[A-Z][A-Z\d_]*)=)(?!=|$)/.exec(arg) ?? [];
      const isSecret = /^[A-Z]/.test(key) || SECRET_NAME.test(key) || SHORT_SECRET_FLAG.test(key);
      const isHarmless = (text: string): boolean => {
        if (looksGenerated(text)) return false;
        if (!prefix && /^(--[a-z][\w-]*|-[a-z]{1,3})$/i.test(text)) return true;
        if (isSecret) return key === 'TZ' && isTimeZone(text);
        const isProgram = index === program && !prefix && PACKAGE.test(text);
        // `docker run -e NAME` passes a variable on by its name.
        const isVariable = /^(-e|--env)$/.test(key) && /^[A-Z][A-Z\d_]*$/.test(text);
        return (
          isProgram ||
          isVariable ||
          isSetting(text) ||
          WORD.test(text) ||
          isPlainUrl(text) ||
          this.#isPath(text)
        );
      };
      const name = `${server}_${key.replace(/^-+/, '').length > 1 && (prefix || isSecret) ? key : `ARG_${index}`}`;
      return (
        prefix +
        this.#keepIf(isHarmless, arg.slice(prefix.length), name, prefix ? `${from}, after "="` : from)
      );
    });
  }

  #isPath(text: string): boolean {
    return (PATH.test(text) && !looksGenerated(text)) || text === this.workspace;
  }

  #keepIf(isHarmless: (text: string) => boolean, given: string, name: string, from: string): string {
    const value = given
      .replaceAll('${workspaceFolder}', this.workspace)
      .replaceAll('${userHome}', '${HOME}')
      // OpenCode's way to name a variable.
      .replace(/(?<!\$)\{env:(\w+)\}/g, '${$1}');
    const shape = value.replace(/^\$\{HOME\}/, '~');
    // A default may be the secret itself, so it is kept only where the whole value would be.
    const keepsDefaults = isHarmless(
      shape.replace(REFERENCE, (_, __, ___, fallback: string | undefined) => fallback?.slice(2) ?? 'x'),
    );
    const isReference = value !== '' && value.replace(REFERENCE, '') === '';
    if (!keepsDefaults && !isReference && !isHarmless(shape.replace(REFERENCE, 'x')))
      return this.#fresh(name, from);
    return value.replace(REFERENCE, (_, kind: string | undefined, referred: string, fallback?: string) => {
      const variable = kind === 'input' || !/^[A-Za-z_]\w*$/.test(referred) ? spelt(referred) : referred;
      if (fallback && keepsDefaults) return `\${${variable}${fallback}}`;
      if (fallback)
        this.warnings.push(
          `The default of ${variable} in ${excerpt(from)} is not carried over, since it may be a secret.`,
        );
      if (variable !== 'HOME' && !this.#named.has(variable)) this.#named.set(variable, `named by ${from}`);
      return `\${${variable}}`;
    });
  }

  #fresh(wanted: string, from: string): string {
    let name = spelt(wanted);
    for (let count = 2; this.#named.has(name); count++) name = `${spelt(wanted)}_${count}`;
    this.#named.set(name, `the value of ${from}`);
    return `\${${name}}`;
  }
}

function spelt(name: string): string {
  return name
    .toUpperCase()
    .replace(/[^A-Z\d]+/g, '_')
    .replace(/^(?=\d)/, '_');
}
