# Sourced by the scripts that need Postgres. Sets PG_BIN to the folder of its server programs,
# installing them where that takes no password, and otherwise saying how.

. "$(dirname "${BASH_SOURCE[0]}")/debian.sh"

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
