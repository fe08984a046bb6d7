package forward

import (
	"bytes"
	"context"
	"errors"
	"net/netip"
	"os"
	"time"
)

const (
	// resendAfter is how long the first datagram is waited for. Each further
	// one is given twice as long as the last.
	resendAfter = 500 * time.Millisecond
	// datagramSize leaves room for a server that disregards udpSize.
	datagramSize = 4096
)

// roundTrip sends query from a random port with a random id, and returns the
// first datagram that matches it.
func (p *sockets) roundTrip(ctx context.Context, server netip.AddrPort, query []byte) ([]byte, error) {
	s, err := p.connect(ctx, server)
	if err != nil {
		return nil, err
	}
	interrupted := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		_ = s.SetReadDeadline(time.Unix(1, 0)) // fails only if s is closed
		close(interrupted)
	})
	defer func() {
		if !stop() {
			<-interrupted // or it could strike the socket's next user
		}
		p.release(s)
	}()

	randomizeID(query)
	for wait := resendAfter; ; wait *= 2 {
		if err := s.SetReadDeadline(time.Now().Add(wait)); err != nil {
			return nil, err
		}
		if ctx.Err() != nil { // after the deadline is set, which would undo an interruption
			return nil, ctx.Err()
		}
		if _, err := s.Write(query); err != nil {
			return nil, err
		}
		if msg, err := s.await(query); !errors.Is(err, os.ErrDeadlineExceeded) {
			return msg, err
		}
	}
}

func (s *socket) await(query []byte) ([]byte, error) {
	for {
		n, err := s.Read(s.buf[:])
		if err != nil {
			return nil, err
		}
		if msg := s.buf[:n]; matches(query, msg) {
			if n == len(s.buf) {
				msg[2] |= flagTC // the rest of it was cut off here
			}
			return bytes.Clone(msg), nil
		}
	}
}
