//go:build !linux

package dnsfront

func (s *Server) serveUDP(l *listener) { s.serveDatagrams(l) }
