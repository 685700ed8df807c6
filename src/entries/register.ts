export { register } from '../bootstrap';
