# Sourced by the scripts that need Postgres. Sets PG_BIN to the folder of its server programs,
# installing them where that takes no password, and otherwise saying how.

find_postgres() {
  local candidate
  for candidate in "${PG_BIN:-}/initdb" "$(command -v initdb || true)" \
    $(ls -rvd /usr/lib/postgresql/*/bin/initdb /usr/pgsql-*/bin/initdb \
      /opt/homebrew/opt/postgresql*/bin/initdb /usr/local/opt/postgresql*/bin/initdb 2>/dev/null); do
    if [ -x "$candidate" ]; then
      PG_BIN=$(dirname "$(realpath "$candidate")")
      export PG_BIN
      return 0
    fi
  done
  return 1
}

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

if ! find_postgres && ! { echo "Installing Postgres…" >&2 && apt_install postgresql && find_postgres; }; then
  cat >&2 <<'TEXT'
These tests need the Postgres server programs. Install them, or set PG_BIN to their folder:
  Debian, Ubuntu  sudo apt-get install postgresql
  Fedora          sudo dnf install postgresql-server
  macOS           brew install postgresql@17
`cargo test` runs without them, on SQLite alone.
TEXT
  exit 1
fi
