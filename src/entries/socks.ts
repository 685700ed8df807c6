export { associate } from '../sockets/socks';
export { bind } from '../sockets/socks';

export type { Association, AssociationEvents } from '../sockets/socks';
export type { Binding, BindOptions } from '../sockets/socks';
export type { CommandOptions } from '../sockets/socks';
