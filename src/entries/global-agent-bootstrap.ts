import { bootstrap } from './global-agent';

bootstrap();
