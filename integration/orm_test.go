package integration

import (
	"database/sql"
	"time"
)

// User and Item are models for both GORM and Bun.
type User struct {
	ID    int64 `bun:",pk"`
	Name  string
	Items []Item `bun:"rel:has-many,join:id=user_id"`
}

type Item struct {
	ID     int64 `bun:",pk"`
	UserID int64
	Name   string
	Listed time.Time
	Note   sql.NullString
}

func (u User) names() []string {
	names := []string{u.Name}
	for _, item := range u.Items {
		names = append(names, item.Name)
	}
	return names
}
