package answer

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"strings"
)

// A Pin is the SHA-256 of a TLS key's SubjectPublicKeyInfo, or a Noise
// server's x-only static key.
type Pin [32]byte

// PinOf returns the pin of a certificate's key.
func PinOf(cert *x509.Certificate) Pin { return sha256.Sum256(cert.RawSubjectPublicKeyInfo) }

// ParsePin reads base64url, base64 or hex, padded or not, with or without a
// "sha256:" or "sha256/" prefix.
func ParsePin(s string) (Pin, bool) {
	for _, prefix := range []string{"sha256:", "sha256/"} {
		if len(s) > len(prefix) && strings.EqualFold(s[:len(prefix)], prefix) {
			s = s[len(prefix):]
		}
	}
	raw, err := hex.DecodeString(s)
	if err != nil || len(raw) != len(Pin{}) {
		urlSafe := strings.NewReplacer("+", "-", "/", "_").Replace(strings.TrimSuffix(s, "="))
		raw, err = base64.RawURLEncoding.DecodeString(urlSafe)
	}
	if err != nil || len(raw) != len(Pin{}) {
		return Pin{}, false
	}
	return Pin(raw), true
}

// String returns the pin as records write it: base64url, unpadded.
func (p Pin) String() string { return base64.RawURLEncoding.EncodeToString(p[:]) }
