# Sourced by docker/test. Makes stand-ins for the Debian and Postgres images from Debian's packages,
# so that the test needs no registry. They are kept for the next run.

# The host's own release where it is Debian, since the binary is linked against its C library.
SUITE=$(. /etc/os-release && [ "$ID" = debian ] && echo "${VERSION_CODENAME:-stable}" || echo stable)

# make_image NAME [mmdebstrap options] -- [docker import options]
make_image() {
  local name=$1 options=() archive
  docker image inspect "$name" >/dev/null 2>&1 && return 0
  for ((;;)); do
    shift
    [ "$1" = -- ] && break
    options+=("$1")
  done
  shift
  echo "Making $name from Debian's packages…" >&2
  apt_install mmdebstrap debian-archive-keyring
  archive=$SCRATCH/${name//[\/:]/-}.tar
  mmdebstrap --quiet --variant=apt --dpkgopt=force-unsafe-io --dpkgopt='path-exclude=/usr/share/doc/*' \
    --dpkgopt='path-exclude=/usr/share/man/*' --dpkgopt='path-exclude=/usr/share/locale/*' \
    "${options[@]}" "$SUITE" "$archive"
  docker import "$@" "$archive" "$name" >/dev/null
  rm "$archive"
}

# Sets SDMM_BASE_IMAGE and SDMM_POSTGRES_IMAGE, unless they name images already.
use_images() {
  local entrypoint=docker/testing/postgres-entrypoint
  if [ -z "${SDMM_BASE_IMAGE:-}" ]; then
    export SDMM_BASE_IMAGE=sdmm-test/base:$SUITE
    make_image "$SDMM_BASE_IMAGE" --include=ca-certificates --
  fi
  if [ -z "${SDMM_POSTGRES_IMAGE:-}" ]; then
    SDMM_POSTGRES_IMAGE=sdmm-test/postgres:$SUITE-$(cksum <$entrypoint | cut -d' ' -f1)
    export SDMM_POSTGRES_IMAGE
    make_image "$SDMM_POSTGRES_IMAGE" --include=postgresql \
      --setup-hook='mkdir -p "$1/etc/postgresql-common/createcluster.d"' \
      --setup-hook='echo create_main_cluster=false >"$1/etc/postgresql-common/createcluster.d/none.conf"' \
      --customize-hook="install $entrypoint \"\$1/entrypoint\"" \
      -- --change 'ENTRYPOINT ["/entrypoint"]'
  fi
}
