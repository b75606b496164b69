"""Problems: finite models and Gymnasium environments."""
