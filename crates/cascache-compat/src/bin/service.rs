//! The service program, built from today's code.

use cascache_compat::service::main;
