export { noProxyNotice } from './explain';
