#!/usr/bin/env bash
# Builds Prism with Go and fetches Flink's job server with Maven, once, into .cache/runners.
set -euo pipefail
cd "$(dirname "$0")/.."

PRISM_VERSION=v2.78.0
cache=$PWD/.cache/runners
mkdir -p "$cache"

fetch_prism() {
    [ "$(cat "$cache/prism.version" 2>/dev/null)" = $PRISM_VERSION ] && return
    echo "Building Prism $PRISM_VERSION"
    # Without optimisation or debug tables it builds much sooner, and the tests' jobs are small.
    GOBIN=$cache CGO_ENABLED=0 go install -gcflags='all=-N -l -dwarf=false' -ldflags='-s -w' \
        "github.com/apache/beam/sdks/v2/go/cmd/prism@$PRISM_VERSION" 2>"$cache/prism.log" ||
        { tail -n 20 "$cache/prism.log" >&2; return 1; }
    echo $PRISM_VERSION >"$cache/prism.version"
}

fetch_flink() {
    cmp -s scripts/flink-pom.xml "$cache/flink.pom" && return
    echo "Fetching Flink's job server"
    rm -rf "$cache/flink"
    mvn --batch-mode --quiet --file scripts/flink-pom.xml dependency:copy-dependencies -DoutputDirectory="$cache/flink"
    cp scripts/flink-pom.xml "$cache/flink.pom"
}

for tool in go mvn java; do
    command -v $tool >/dev/null || { echo "The runner tests need $tool on the PATH." >&2; exit 1; }
done
fetch_flink &
flink=$!
status=0
fetch_prism || status=$?
wait $flink || status=$?
exit $status
