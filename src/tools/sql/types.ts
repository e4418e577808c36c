import pg from 'pg';
import { exactNumber, parseExact } from '../../policy/values/exact-json.js';
import type { Json, JsonObject } from '../../policy/values/json.js';
import { MAX_RESULT_DEPTH } from '../../policy/values/size-limits.js';
import { Refusal } from './faults.js';

type Parser = (text: string) => Json;
export type TextRow = (string | null)[];

const asText: Parser = (text) => text;
const asNumber: Parser = (text) => exactNumber(text) ?? text;
const asJson: Parser = (text) => {
  const parsed = parseExact(text, MAX_RESULT_DEPTH, 'output');
  return parsed.ok ? parsed.value : text;
};

/** Postgres pads a `char(n)` with spaces, and ignores them when it compares. */
const asUnpadded: Parser = (text) => {
  let end = text.length;
  while (text[end - 1] === ' ') end--;
  return text.slice(0, end);
};

const ZONED = /^(\d{4,})(-\d\d-\d\d) ([\d:]{8})(\.\d+)?([+-])([\d:]+)( BC)?$/;

/**
 * Postgres writes a `timestamptz` in the connection's time zone. The result is in UTC, in a form that Postgres reads.
 * The first and last moments of years 1 to 9999 often stand for "never", and a time zone takes them out of that range.
 */
const asTime: Parser = (text) => {
  const [, digits, day, time, fraction = '', sign, offset, era] = ZONED.exec(text) ?? [];
  if (!offset) return text.replace(' ', 'T');
  const [hours = 0, minutes = 0, seconds = 0] = offset.split(':').map(Number);
  const ahead = (sign === '-' ? -1000 : 1000) * (hours * 3600 + minutes * 60 + seconds);
  const localYear = era ? 1 - Number(digits) : Number(digits);
  // The calendar repeats every 400 years, so a year that `Date` can read stands in for any other.
  const standIn = 2000 + (localYear % 400);
  const utc = new Date(Date.parse(`${standIn}${day}T${time}Z`) - ahead);
  const year = localYear + utc.getUTCFullYear() - standIn;
  const rest = `${utc.toISOString().slice(4, 19)}${fraction}Z${year < 1 ? ' BC' : ''}`;
  return String(year < 1 ? 1 - year : year).padStart(4, '0') + rest;
};

/** Each row is a parser with the ids of its types. */
const KNOWN: [Parser, number[]][] = [
  [(text) => text === 't', [16]],
  [asNumber, [20, 21, 23, 26, 700, 701, 1700]],
  [asTime, [1114, 1184]],
  [asJson, [114, 3802]],
  [asUnpadded, [1042]],
  [asText, [25, 1043, 1082, 2950]],
];

const splitArray = (pg.types.getTypeParser as (id: number) => (text: string) => Json)(1009);

function each(parse: Parser, item: Json): Json {
  return Array.isArray(item)
    ? item.map((inner) => each(parse, inner))
    : typeof item === 'string'
      ? parse(item)
      : item;
}

/** Follows each type down through its domains and arrays. A `box` array has another delimiter, and stays text. */
const BASE_TYPES = `with recursive chain (id, base, arrays) as (
    select id, id, 0 from unnest($1::oid[]) as id
    union all
    select id, case typtype when 'd' then typbasetype else typelem end, arrays + (typtype <> 'd')::int
    from chain join pg_type on oid = base where typtype = 'd' or typinput = 'array_in'::regproc and typdelim = ','
  ) select id, base, arrays from chain join pg_type on oid = base where typtype <> 'd' order by arrays`;

/** An enum or a domain has another id in each database. */
const parsersByConnection = new WeakMap<pg.ClientBase, Map<number, Parser>>();

async function parsersFor(client: pg.ClientBase, ids: number[]): Promise<Parser[]> {
  const parsers =
    parsersByConnection.get(client) ??
    new Map(KNOWN.flatMap(([parse, known]) => known.map((id): [number, Parser] => [id, parse])));
  parsersByConnection.set(client, parsers);
  const unseen = ids.filter((id) => !parsers.has(id));
  if (unseen.length > 0) {
    const { rows } = await client.query<{ id: number; base: number; arrays: number }>(BASE_TYPES, [unseen]);
    for (const { id, base, arrays } of rows) {
      let parse = KNOWN.find(([, known]) => known.includes(base))?.[0] ?? asText;
      for (let level = 0; level < arrays; level++) {
        const element = parse;
        parse = (text) => each(element, splitArray(text));
      }
      parsers.set(id, parse);
    }
  }
  return ids.map((id) => parsers.get(id) ?? asText);
}

export async function isJsonType(client: pg.ClientBase, ids: number[]): Promise<boolean[]> {
  return (await parsersFor(client, ids)).map((parse) => parse === asJson);
}

/** Has the driver leave each cell as Postgres wrote it. */
export const asWritten: pg.CustomTypesConfig = { getTypeParser: (): Parser => asText };

/**
 * Reads columns as JSON without changing them: a bigint or numeric is a number when a double holds it exactly and
 * text otherwise, times keep their microseconds, an array is a list, and all other types stay as Postgres wrote them.
 */
export async function toJsonRows(
  client: pg.ClientBase,
  fields: pg.FieldDef[],
  rows: TextRow[],
): Promise<JsonObject[]> {
  const names = fields.map(({ name }) => name);
  const repeated = names.find((name, index) => names.indexOf(name) !== index);
  if (repeated !== undefined) {
    throw new Refusal(
      `The query gives more than one column named \`${repeated}\`; each needs a name of its own.`,
      'tool_error',
    );
  }
  const parsers = await parsersFor(
    client,
    fields.map(({ dataTypeID }) => dataTypeID),
  );
  return rows.map((cells) =>
    Object.fromEntries(
      cells.map((cell, index) => [
        names[index] ?? '',
        cell === null ? null : (parsers[index] ?? asText)(cell),
      ]),
    ),
  );
}
