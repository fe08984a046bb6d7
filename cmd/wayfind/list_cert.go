package main

import "github.com/spf13/cobra"

func (a *app) certCommands() []*cobra.Command {
	return []*cobra.Command{a.certCommand(), a.witnessCommand()}
}
