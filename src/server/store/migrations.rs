//! The schema's steps. A database records each one's checksum, so a released one is never edited.

use sqlx::{
    SqlStr,
    migrate::{Migration, MigrationType, Migrator},
};

/// Every step, in order, with its text for that database.
macro_rules! steps {
    ($database:literal) => {
        [
            ("start", include_str!(concat!("../../../migrations/", $database, "/0001_start.sql"))),
            ("hosted", include_str!(concat!("../../../migrations/", $database, "/0002_hosted.sql"))),
            ("upkeep", include_str!(concat!("../../../migrations/", $database, "/0003_upkeep.sql"))),
            (
                "mark and clock",
                include_str!(concat!("../../../migrations/", $database, "/0004_mark_and_clock.sql")),
            ),
            ("readers", include_str!(concat!("../../../migrations/", $database, "/0005_readers.sql"))),
        ]
    };
}

pub(super) fn postgres() -> Migrator {
    migrator(&steps!("postgres"))
}

pub(super) fn sqlite() -> Migrator {
    migrator(&steps!("sqlite"))
}

fn migrator(steps: &[(&'static str, &'static str)]) -> Migrator {
    let migrations = steps.iter().zip(1..).map(|(&(name, sql), version)| {
        Migration::new(version, name.into(), MigrationType::Simple, SqlStr::from_static(sql), false)
    });
    Migrator::with_migrations(migrations.collect())
}
