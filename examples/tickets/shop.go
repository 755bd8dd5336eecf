package main

import (
	"context"
	"database/sql"
	_ "embed"
	"errors"
	"html/template"
	"log"
	"net/http"
	"strconv"
	"time"

	"github.com/crowdcache/crowdcache/sqlcache"
)

const schema = `
CREATE TABLE shows (id INTEGER PRIMARY KEY, title TEXT NOT NULL, seats INTEGER NOT NULL);
CREATE TABLE sales (show INTEGER NOT NULL REFERENCES shows, edge TEXT NOT NULL);
INSERT INTO shows VALUES (1, 'Matinee', 3), (2, 'Evening', 20), (3, 'Late night', 100);`

//go:embed shop.html
var page string

// A shop is the site at one edge. It is ordinary database/sql, but for [sqlcache.Tables].
type shop struct {
	edge string
	db   *sql.DB
	page *template.Template
}

func newShop(edge string, db *sql.DB) http.Handler {
	s, mux := &shop{edge, db, template.Must(template.New("").Parse(page))}, http.NewServeMux()
	mux.HandleFunc("GET /{$}", s.serveList)
	mux.HandleFunc("POST /buy/{show}", s.serveBuy)
	return mux
}

type show struct {
	ID, Seats int
	Title     string
}

func (s *shop) list(ctx context.Context) (shows []show, err error) {
	rows, err := s.db.QueryContext(sqlcache.Tables(ctx, "shows"), "SELECT id, title, seats FROM shows ORDER BY id")
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	for rows.Next() {
		var next show
		if err := rows.Scan(&next.ID, &next.Title, &next.Seats); err != nil {
			return nil, err
		}
		shows = append(shows, next)
	}
	return shows, rows.Err()
}

var errSoldOut = errors.New("that show has no seat left")

func (s *shop) buy(ctx context.Context, id int) error {
	tx, err := s.db.BeginTx(sqlcache.Tables(ctx, "shows", "sales"), nil)
	if err != nil {
		return err
	}
	defer tx.Rollback() //nolint:errcheck // After a commit it does nothing.
	err = tx.QueryRowContext(ctx, "UPDATE shows SET seats = seats - 1 WHERE id = $1 AND seats > 0 RETURNING id", id).Scan(&id)
	if errors.Is(err, sql.ErrNoRows) {
		return errSoldOut
	} else if err != nil {
		return err
	}
	if _, err := tx.ExecContext(ctx, "INSERT INTO sales VALUES ($1, $2)", id, s.edge); err != nil {
		return err
	}
	return tx.Commit()
}

func (s *shop) serveList(w http.ResponseWriter, r *http.Request) {
	start := time.Now()
	shows, err := s.list(r.Context())
	if err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	w.Header().Set("Cache-Control", "no-store")
	if err := s.page.Execute(w, map[string]any{"Edge": s.edge, "Shows": shows, "Took": time.Since(start).Round(time.Microsecond)}); err != nil {
		log.Print(err)
	}
}

func (s *shop) serveBuy(w http.ResponseWriter, r *http.Request) {
	id, _ := strconv.Atoi(r.PathValue("show")) // No show has the number 0.
	switch err := s.buy(r.Context(), id); {
	case errors.Is(err, errSoldOut):
		http.Error(w, err.Error(), http.StatusConflict)
	case err != nil:
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
	default:
		http.Redirect(w, r, "/", http.StatusSeeOther)
	}
}
