#!/usr/bin/env bash
# Installs the checked-out commit from its git URL and runs the starter. npm installs every development dependency
# and builds the package to do so, which takes too long for CI.
set -euo pipefail
cd "$(dirname "$0")/../.."
url="git+file://$(git rev-parse --path-format=absolute --git-common-dir)#$(git rev-parse HEAD)"
dir=$(mktemp -d)
trap 'rm -rf "$dir"' EXIT
cd "$dir"
echo '{ "private": true }' > package.json
npm install --no-audit --no-fund "$url" zod
npx --no postroom init | grep -E '^  (npx|node) ' > steps.sh
bash -e steps.sh
node --no-experimental-require-module -e 'require("postroom"); require("postroom/testing")'
echo "The starter runs from $url"
