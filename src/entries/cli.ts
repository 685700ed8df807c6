#!/usr/bin/env node
import { main } from '../cli/main';

const { version } = require('proxywide/package.json') as { version: string };

// The build puts the commands after this line, in the same file, and they have to be defined first.
process.nextTick(main, process.argv.slice(2), version);
