export { associate } from './socks/associate';
export { bind } from './socks/bind';

export type { Association, AssociationEvents } from './socks/associate';
export type { Binding, BindOptions } from './socks/bind';
export type { CommandOptions } from './socks/command';
