# shellcheck shell=bash
# Sourced by the scripts that need the built programs.

checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

# Sets CATCHMENT_BIN to the programs' folder, as an absolute path. Unless it was set, builds them.
find_binaries() {
    if [[ -z ${CATCHMENT_BIN:-} ]]; then
        "$checkout/scripts/install-packages" libpcap-dev
        (cd "$checkout" && cargo build --release --locked --workspace --bins)
        CATCHMENT_BIN=$(cd "$checkout" && realpath "${CARGO_TARGET_DIR:-target}/release")
    fi
    if [[ ! -x $CATCHMENT_BIN/catchment-probe ]]; then
        echo "There is no catchment-probe in $CATCHMENT_BIN; build it, or unset CATCHMENT_BIN." >&2
        return 1
    fi
    CATCHMENT_BIN=$(realpath "$CATCHMENT_BIN")
    export CATCHMENT_BIN
}
