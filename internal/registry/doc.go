// Package registry runs a FIND registry: it connects a consensus.Machine, which
// makes every decision, to relays, a disk and the clock.
package registry
