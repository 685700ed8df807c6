// What loads when the first child or worker starts.
export { filterPublicFunctions, prepareSpawn } from './spawn';
export { startWorker, watchWorkers } from './workers';
