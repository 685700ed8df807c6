'use strict';
// A preload, to come before ours, that makes Node look like a release that is not tested.
Object.defineProperty(process.versions, 'node', { value: '99.0.0' });
