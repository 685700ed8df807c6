export { associate, bind } from '../sockets/socks';
export type { Association, AssociationEvents, Binding, BindOptions, CommandOptions } from '../sockets/socks';
