package forward

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"

	"github.com/miekg/dns"

	"wayfind/config"
)

// MediaType is that of a DNS message in HTTP (RFC 8484 section 6).
const MediaType = "application/dns-message"

// maxHTTPConns bounds the connections to a server that speaks only HTTP/1.1.
const maxHTTPConns = 16

// https asks a server by RFC 8484. It follows no redirect, and uses no proxy.
type https struct {
	url       string
	transport *http.Transport
}

func newHTTPS(life context.Context, u config.Upstream, secure *tls.Config, dial dialFunc, pace pace) *https {
	host := net.JoinHostPort(u.ServerName, strconv.Itoa(int(u.Port)))
	if u.Port == 443 {
		host = host[:len(host)-len(":443")]
	}
	return &https{url: "https://" + host + u.Path, transport: &http.Transport{
		DialContext: func(context.Context, string, string) (net.Conn, error) {
			// net/http lets a dial outlive its request, so it needs its own end.
			ctx, cancel := context.WithTimeout(life, pace.timeout)
			defer cancel()
			return dial(ctx)
		},
		TLSClientConfig:     secure,
		TLSHandshakeTimeout: pace.timeout,
		ForceAttemptHTTP2:   true,
		HTTP2:               &http.HTTP2Config{SendPingTimeout: idleTimeout / 2, PingTimeout: pace.timeout},
		IdleConnTimeout:     idleTimeout,
		MaxConnsPerHost:     maxHTTPConns,
		MaxIdleConnsPerHost: maxHTTPConns,
		DisableCompression:  true,
	}}
}

// roundTrip leaves the id at 0, as RFC 8484 section 4.1 asks.
func (h *https) roundTrip(ctx context.Context, query []byte) (msg []byte, age uint32, err error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, h.url, bytes.NewReader(query))
	if err != nil {
		return nil, 0, err
	}
	req.Header = http.Header{
		"Content-Type": {MediaType},
		"Accept":       {MediaType},
		"User-Agent":   {""},
		// This is not sent. It lets net/http try again if a kept connection has closed.
		"Idempotency-Key": nil,
	}
	resp, err := h.transport.RoundTrip(req)
	if err != nil {
		if errors.Is(context.Cause(ctx), errTimeout) {
			h.close() // the connection may have died in silence
		}
		return nil, 0, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return nil, 0, fmt.Errorf("HTTP status %d", resp.StatusCode)
	}
	if msg, err = io.ReadAll(io.LimitReader(resp.Body, dns.MaxMsgSize+1)); err != nil {
		return nil, 0, err
	}
	if len(msg) > dns.MaxMsgSize || !matches(query, msg) {
		return nil, 0, errors.New("the HTTP response is not a reply to the query")
	}
	seconds, _ := strconv.ParseUint(resp.Header.Get("Age"), 10, 32) // 0 if there is none
	return bytes.Clone(msg), uint32(seconds), nil
}

func (h *https) close() { h.transport.CloseIdleConnections() }
