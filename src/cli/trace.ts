import { createReadStream, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { codeOf } from '../common/errors';
import type { TraceRecord } from '../hooks/under-run';
import type { Router } from '../routing/router';
import { UsageError, complain } from './output';
import { run } from './run';
import { formatTable } from './trace/table';
import { type Row, Tally } from './trace/tally';

/** `proxywide trace`: runs a command as `run` does, then says where it connected and by which route. */
export function trace(router: Router, commandLine: string[], jsonFile: string | undefined): Promise<number> {
  if (commandLine.length === 0) throw new UsageError('trace needs a command: proxywide trace -- npm install');
  // Found out now, and not after a long command.
  if (jsonFile !== undefined && !save(jsonFile, '')) return Promise.resolve(1);
  let records = '';
  return run(router, commandLine, {
    begin(folder) {
      writeFileSync((records = join(folder, 'trace')), '', { mode: 0o600 });
      return records;
    },
    async report({ relayPort, ending, isOutlived }) {
      const connections = await readRows(records, new Tally(relayPort, router.bypassRules()?.name));
      process.stderr.write(formatTable(connections));
      if (isOutlived)
        complain('the command left something running; what that connects to from now on is not listed');
      if (jsonFile !== undefined)
        save(jsonFile, `${JSON.stringify({ exitCode: ending.code, connections }, undefined, 2)}\n`);
    },
  });
}

async function readRows(path: string, tally: Tally): Promise<Row[]> {
  try {
    for await (const line of createInterface({ input: createReadStream(path) })) {
      // The last line may be one that a process is still writing.
      if (line.endsWith('}')) tally.add(JSON.parse(line) as TraceRecord);
    }
  } catch (error) {
    complain(
      `the list is not complete: ${path} cannot be read (${codeOf(error) ?? 'damaged'}). Leave it in place.`,
    );
  }
  return tally.rows();
}

function save(path: string, text: string): boolean {
  try {
    writeFileSync(path, text);
    return true;
  } catch (error) {
    complain(`cannot write ${path} (${codeOf(error)}); give --json another file`);
    return false;
  }
}
