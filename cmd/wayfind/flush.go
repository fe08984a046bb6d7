package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"
)

func (a *app) flushCommand() *cobra.Command {
	var dropPin bool
	cmd := &cobra.Command{
		Use:   "flush [NAME]",
		Short: "Forget cached answers, keeping pins and revocations",
		Args:  cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			var name string
			if len(args) > 0 {
				name = hostArgument(args[0])
			}
			if dropPin && name == "" {
				return usageError{errors.New("--pins needs the name whose pin is to be dropped")}
			}
			if err := a.flush(cmd.Context(), name, dropPin); err != nil {
				return err
			}
			done := struct {
				Name string `json:"name,omitempty"`
				Pins bool   `json:"pins"`
			}{name, dropPin}
			return a.result(done, func() {
				switch {
				case name == "":
					a.say("flushed the cache")
				case dropPin:
					a.say("flushed %s, and dropped its pin", name)
				default:
					a.say("flushed %s", name)
				}
			})
		},
	}
	cmd.Flags().BoolVar(&dropPin, "pins", false, "also forget that NAME has had a certificate")
	return cmd
}

func (a *app) flush(ctx context.Context, name string, dropPin bool) error {
	cfg, err := a.config()
	if err != nil {
		return err
	}
	if client, err := a.daemon(cfg); err == nil {
		return client.Flush(ctx, name, dropPin)
	}
	// Forgetting needs no relay, and must not fetch what it forgets.
	cfg.Relays, cfg.Reputation.Monitors = nil, nil
	core, err := a.standIn(cfg)
	if err != nil {
		return err
	}
	defer core.Close()
	return core.Flush(name, dropPin)
}
