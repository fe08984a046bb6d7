package daemon

import (
	"fmt"
	"net/http"
)

// webHandler returns what the HTTP listeners serve.
func (d *Daemon) webHandler() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.Handle("/dns-query", d.dns)
	return mux
}
