import { findPersonalData } from './masking.js';

const STACK_TRACES = [
  /\bat [^\n]{0,300}?\.[a-z]{1,5}:(?:line )?\d{1,7}(?::\d|\)|$)/m,
  /\bat [\w$.<>]{1,200} ?\((?:native|<anonymous>|Native Method|Unknown Source)\)|\bnode:internal\//,
  /Traceback \(most recent call last\)|\bFile "[^"\n]{1,300}", line \d/,
  /\bgoroutine \d{1,12} \[|\bpanic: |\bpanicked at |\bStack trace:|\bSegmentation fault\b/,
  /\.(?:[cm]?[jt]sx?|py|rb|go|rs|java|kt|php|cs|cpp|c|exs?)(?::\d|\(\d| on line \d)/,
  /\b(?:java|javax|org|com|System|Microsoft|psycopg2?|sqlalchemy|sqlite3|django)\.[\w.]{0,200}(?:Exception|Error|errors\.)/,
  /\b(?:TypeError|ReferenceError|AttributeError|KeyError|NullPointerException|NoMethodError)\b/,
  /Cannot read propert(?:y|ies) |\bis not a function\b/,
];

const SQL = [
  // Keywords in capitals, or with SQL's punctuation: "select a plan from the list" is English.
  /\b(?:SELECT\s[^;]{1,400}?\sFROM\s|INSERT INTO\s|DELETE FROM\s|UPDATE \S{1,128} SET\s|(?:CREATE|ALTER|DROP) TABLE\s)/,
  /\bselect (?:\*|count\(|[\w."]{1,64}, ?[\w."]{1,64}(?:,| from ))|\bfrom [\w."]{1,128} where [\w."]{1,128} ?(?:[=<>]|in ?\()/i,
  /\binsert into [\w."]{1,128} ?(?:\(|values\b)|\bupdate [\w."]{1,128} set [\w."]{1,128} ?=/i,
  /\bSQLSTATE\b|\bORA-\d{5}\b|\bSQLITE_[A-Z]|\bER_[A-Z_]{4}|\bE11000\b|\bPG::/,
  /syntax error at or near|error in your SQL syntax|violates [a-z -]{1,24} constraint|constraint failed: |no such (?:table|column): /i,
  /\b(?:relation|column|role|database) "[^"\n]{1,128}" (?:of relation|does not exist)|permission denied for (?:table|relation|schema)|authentication failed for user "/i,
];

const PLACES = [
  /\b(?:postgres(?:ql)?|mysql|mariadb|mongodb|rediss?|amqps?|mssql|sqlserver|sqlite|ldaps?|file)(?:\+\w{1,16})?:\/\/|\bjdbc:\w/i,
  /\b(?:Server|Data Source|Host)=[^;\n]{1,200};|\bhost=\S{1,200} (?:port|dbname|user)=/i,
  /(?<![\w./:-])\/(?:etc|usr|var|home|root|opt|srv|proc|tmp|mnt|app|Users)\/[\w.]|\bnode_modules[/\\]|\bsite-packages[/\\]/,
  /\b[A-Za-z]:\\{1,2}[\w$]|(?<![\w\\])\\\\[\w.-]{1,64}\\\w|~\/\.\w/,
  /\bE(?:CONN(?:REFUSED|RESET)|NOTFOUND|AI_AGAIN|TIMEDOUT|HOSTUNREACH|ACCES|NOENT)\b/,
  /(?<![\w.])(?:(?:10|127)\.\d{1,3}|192\.168|169\.254|172\.(?:1[6-9]|2\d|3[01]))\.\d{1,3}\.\d{1,3}\b/,
  /\blocalhost:\d|\w\.(?:internal|cluster\.local)\b|\barn:aws:/,
];

const SIGNS = [...STACK_TRACES, ...SQL, ...PLACES];

/**
 * Whether a tool's error text shows the inside of a system (a stack trace, SQL, a connection string, a path,
 * a key) and so must not reach a model. "Invoice INV-9 is already void" does not.
 */
export function looksInternal(text: string): boolean {
  return SIGNS.some((sign) => sign.test(text)) || findPersonalData(text, ['key', 'password']).length > 0;
}
