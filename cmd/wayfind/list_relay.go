package main

import "github.com/spf13/cobra"

func (a *app) relayCommands() []*cobra.Command { return nil }
