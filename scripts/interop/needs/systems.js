'use strict';
const { installDebianPackages } = require('../install');

installDebianPackages(['libglib2.0-bin', 'gsettings-desktop-schemas']);
