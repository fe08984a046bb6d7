package main

import "github.com/spf13/cobra"

func (a *app) reputationCommands() []*cobra.Command {
	return []*cobra.Command{a.relaysCommand(), a.monitorCommand()}
}
