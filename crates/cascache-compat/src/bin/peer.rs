//! The peer program, built from today's code.

use cascache_compat::peer::main;
