# Sourced by the scripts that build the crate for testing.

# Runs a cargo command with assertions and overflow checks in the crate, and the dependencies of a
# release build. Its binaries go to a folder of their own, and leave the release's alone.
cargo_checked() {
  local command=$1 target=${CARGO_TARGET_DIR:-$PWD/target} crate=profile.release.package.sdmm
  shift
  CARGO_BUILD_BUILD_DIR=$target cargo "$command" --locked --release --target-dir "$target/checked" \
    --features postgres-tests --config $crate.opt-level=1 \
    --config $crate.debug-assertions=true --config $crate.overflow-checks=true "$@"
}
