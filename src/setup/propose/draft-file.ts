import { realpath, rename, stat, writeFile } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import type { Output } from '../../api/index.js';
import { readText } from '../../config/files.js';
import { readManifest, readSource } from '../../config/load.js';
import { compilePolicy } from '../../policy/compile/index.js';
import { parseManifest, type ParsedManifest } from '../../policy/manifest/parse.js';
import { toolName } from '../../policy/manifest/tool.js';
import { catalogueName } from '../../policy/actions/mcp-names.js';
import { draftText, withDraft } from './draft-text.js';
import { proposeByRule, type Candidate, type Proposal } from './by-rule.js';
import { Connection } from '../../tools/mcp/connection.js';
import { troubleOf } from '../../tools/mcp/trouble.js';
import { redactorOf } from '../../masking/redactor.js';
import { proposeByModel } from './by-model.js';

type Catalogue = Output<'listCatalogue'>;

export interface Drafted {
  /** Absent when there was nothing to propose. */
  file?: string;
  proposals: Proposal[];
  warnings: string[];
}

const QUESTIONS_AT_ONCE = 4;

function inCatalogue({ tools, servers = [] }: Catalogue, warnings: string[]): Candidate[] {
  for (const { name, reason } of servers)
    if (reason && !tools.some(({ server }) => server === name))
      warnings.push(`The server ${name} could not be listed: ${reason}`);
  return tools
    .filter(({ origin }) => origin === 'mcp' || origin === 'proxy')
    .map(({ name, upstream_name: ownName = name, description, input_schema: inputSchema, annotations }) => ({
      name,
      ownName,
      description,
      inputSchema,
      annotations,
    }));
}

async function onServers(
  { manifest, credentials }: ParsedManifest,
  baseDir: string,
  warnings: string[],
): Promise<Candidate[]> {
  const servers = Object.keys(manifest.mcp_servers);
  const lists = Object.entries(manifest.mcp_servers).map(async ([server, spec]): Promise<Candidate[]> => {
    const connection = new Connection(spec, baseDir);
    try {
      await connection.open();
      return (await connection.listTools()).map(({ name, description, inputSchema = {}, annotations }) => ({
        name: catalogueName(server, name, servers),
        ownName: name,
        description: typeof description === 'string' ? description : '',
        inputSchema,
        annotations,
      }));
    } catch (error) {
      warnings.push(
        `The server ${server} could not be listed: ${redactorOf(credentials)(troubleOf(error, connection).reason)}`,
      );
      return [];
    } finally {
      await connection.close();
    }
  });
  return (await Promise.all(lists)).flat();
}

/** Drafts policy for the discovered tools that have no entry yet: those in `catalogue`, or else those that the manifest's servers list. */
export async function writeDraft(config: string, file: string, catalogue?: Catalogue): Promise<Drafted> {
  if (await stat(file).catch(() => undefined))
    throw new Error(
      `${file} exists, and may hold your corrections. Delete it, or name another file with --draft.`,
    );
  const { parsed } = await readSource(config);
  const { providers, models, tools } = parsed.manifest;
  const warnings: string[] = [];
  const found = catalogue
    ? inCatalogue(catalogue, warnings)
    : await onServers(parsed, dirname(resolve(config)), warnings);
  const declared = new Set(tools.map(({ name }) => name));
  const candidates = found.filter(({ name }) => {
    const nameable = toolName.safeParse(name).success;
    if (!nameable)
      warnings.push(`${JSON.stringify(name)} is left out: no manifest entry can have that name.`);
    return nameable && !declared.has(name);
  });

  const proposals: Proposal[] = [];
  const propose = async (tool: Candidate): Promise<Proposal> =>
    models.propose ? proposeByModel(providers, models.propose, tool) : proposeByRule(tool);
  for (let at = 0; at < candidates.length; at += QUESTIONS_AT_ONCE)
    proposals.push(...(await Promise.all(candidates.slice(at, at + QUESTIONS_AT_ONCE).map(propose))));
  if (proposals.length === 0) return { proposals, warnings };
  await writeFile(file, draftText(proposals), { flag: 'wx' });
  return { file, proposals, warnings };
}

/** Adds a draft's entries to the manifest, if the result compiles. It grants nothing: roles stay as they are. */
export async function acceptDraft(
  config: string,
  file: string,
): Promise<{ added: string[]; skipped: string[] }> {
  const loaded = await readManifest(config, { allowUnset: true });
  const { text, added, skipped } = withDraft(loaded.source, { text: await readText(file), file });
  if (added.length === 0) return { added, skipped };
  compilePolicy(
    parseManifest(text, {
      file: `${config} with ${file}`,
      env: process.env,
      allowUnset: true,
      included: loaded.included,
    }),
    loaded,
  );
  // Swapped in whole, because a running worker reloads the manifest.
  const target = await realpath(config);
  await writeFile(`${target}.new`, text, { mode: (await stat(target)).mode, flush: true });
  await rename(`${target}.new`, target);
  return { added, skipped };
}
