export { associate } from '../sockets/socks/associate';
export { bind } from '../sockets/socks/bind';

export type { Association, AssociationEvents } from '../sockets/socks/associate';
export type { Binding, BindOptions } from '../sockets/socks/bind';
export type { CommandOptions } from '../sockets/socks/command';
