//go:build soak

package e2e

import "testing"

func TestSoakRelayKills(t *testing.T) { killWhileWriting(t, 200) }
