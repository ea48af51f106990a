# Sourced by the scripts that need Debian packages.

as_root() {
  if [ "$(id -u)" = 0 ]; then "$@"; else sudo -n "$@"; fi
}

# Installs those of the Debian packages that are missing.
apt_install() {
  command -v apt-get >/dev/null || return 1
  dpkg -s "$@" >/dev/null 2>&1 && return 0
  as_root apt-get update -qq &&
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >/dev/null
}
