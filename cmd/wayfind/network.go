package main

import (
	"log/slog"

	"wayfind/config"
	"wayfind/internal/relaypool"
)

// pool connects to the user's relays. done closes it.
func (a *app) pool(cfg *config.Config, log *slog.Logger) (pool *relaypool.Pool, done func(), err error) {
	pool = relaypool.New(relaypool.Options{Log: log})
	var relays []relaypool.Relay
	for _, url := range cfg.Relays {
		relays = append(relays, relaypool.Relay{URL: url})
	}
	pool.SetRelays(relays)
	return pool, pool.Close, nil
}
