'use strict';
const { installDebianPackages } = require('../install');

installDebianPackages(['iproute2']);
