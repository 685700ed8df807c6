'use strict';
const { installDebianPackages } = require('../install');

installDebianPackages(['ca-certificates', 'fish', 'python3-pip', 'zsh']);
