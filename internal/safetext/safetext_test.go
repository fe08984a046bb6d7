package safetext

import "testing"

func TestClip(t *testing.T) {
	for in, want := range map[string]string{
		"plain ü":        "plain ü",
		"\x1b[2Ja\nb":    `\x1b[2Ja\nb`,
		"a\u202eb\u009b": `a\u202eb\u009b`,
		"\xff":           `\xff`,
		"123456789ü":     "123456789…",
	} {
		if got := Clip(in, 10); got != want {
			t.Errorf("Clip(%q) = %q, want %q", in, got, want)
		}
	}
}
