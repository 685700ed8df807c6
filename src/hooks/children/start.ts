// What loads when the first child or worker starts.
export { filterPublicFunctions } from './public-functions';
export { prepareSpawn } from './spawn';
export { startWorker, watchWorkers } from './workers';
