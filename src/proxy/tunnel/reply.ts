export * from './http-connect';
